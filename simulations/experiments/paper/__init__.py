"""The experiments of Ciaperoni et al., "Khatri-Rao Clustering for Data Summarization"."""
