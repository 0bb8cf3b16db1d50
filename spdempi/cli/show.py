"""spdempi show: describe a result."""

from argparse import Namespace

from spdempi.results.hdf5 import read
from spdempi.results.summary import long_description


def main(arguments: Namespace) -> int:
    datasets, attributes = read(arguments.result)
    print(attributes["configuration"].rstrip() if arguments.config else long_description(datasets, attributes))
    return 0
