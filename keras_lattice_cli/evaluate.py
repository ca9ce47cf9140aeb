"""Print a model's negative log-likelihood (NLL) and its two parts, in nats an example."""

import argparse
import json

from keras_lattice_cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--data", required=True, help=options.DATA_HELP)
    options.add_key(parser)
    splits = ("train", "validation", "test")
    parser.add_argument("--split", choices=splits, help="(test; of a file with no splits, all)")
    options.add_sampling(parser, 1)


def run(args: argparse.Namespace) -> None:
    from keras_lattice import data, likelihoods
    from keras_lattice.experiments import jobs, results

    model = jobs.load_model(args.model)
    x = data.load_split(args.data, args.split, likelihoods.name_of(model.likelihood), args.key)
    print(json.dumps(results.score(model, x, args.samples, args.subset), indent=2))
