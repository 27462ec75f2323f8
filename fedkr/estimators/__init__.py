"""The scikit-learn estimators join the core to users' parameters and to model files.

Read them in this order:

- `base` has what every estimator does once it is fitted: predict, transform, score and save.
- `kmeans` fits Khatri-Rao k-means, and `faiss_export` hands such a model to faiss.
- `mixture` fits mixtures, and `naive` the paper's two-phase baseline.
- `deep_base` has what the deep estimators share, which are in `dkm_idec` and `neighbours`.
- `loading` turns a model file back into an estimator.
"""
