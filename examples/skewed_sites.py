"""Go from a flwr-datasets partitioner and a strategy of your own to a figure.

pip install flwr-datasets
python examples/skewed_sites.py
"""

from datasets import Dataset
from flwr_datasets.partitioner import DirichletPartitioner
from kmedians import KMedians
from sklearn.datasets import load_digits

from simulations import compare

digits = load_digits()
sites = DirichletPartitioner(num_partitions=10, partition_by="label", alpha=0.3, seed=0)
sites.dataset = Dataset.from_dict({"pixels": digits.data / 16, "label": digits.target})

results = compare(sites, methods=["exact", "kr-two", KMedians], step=0.8, out="runs/skewed")
print(results.groupby("method").inertia.min())
