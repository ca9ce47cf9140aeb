"""Train one model. Run it again after an interruption, and it resumes."""

import argparse
import dataclasses
import json

from keras_lattice_cli import options

MODELS = ("lattice", "gaussian", "concrete", "vq")
ARCHITECTURES = ("linear", "gated", "convolutional")
METHODS = ("direct", "gaussian_proxy")
PRIORS = ("autoregressive", "factorized", "laplace", "theta", "normal")
SCHEDULE = {
    "epochs": 40,
    "learning_rate": 3e-3,
    "weight_decay": 0.1,
    "batch_size": 200,
    "rate_warmup": 0.2,
}
_MODEL_OPTIONS = (
    *("lattice", "latent_dim", "architecture", "width", "depth"),
    *("method", "prior", "likelihood", "beta"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, help=options.DATA_HELP)
    options.add_key(parser)
    options.add_run_folder(parser)
    add("--model", choices=MODELS, default="lattice")
    add("--lattice", help="such as E8 (the default) or Leech")
    add("--latent-dim", type=int)
    add("--architecture", choices=ARCHITECTURES)
    add("--width", type=int, help="units of a gated layer, or convolutional channels")
    add("--depth", type=int, help="gated layers, or residual blocks")
    add("--method", choices=METHODS)
    add("--prior", choices=PRIORS)
    add("--likelihood", choices=("bernoulli", "gaussian", "logistic"), default="bernoulli")
    add("--beta", type=float, help="the weight of the rate (1)")
    add("--protocol", choices=("quick", "paper"), default="quick", help="the kind of schedule")
    for name, default in SCHEDULE.items():
        add(f"--{name.replace('_', '-')}", type=type(default), help=f"({default})")
    add("--seed", type=int, default=0)
    add("--threads", type=int, help="limit the back end's threads")
    add("--results", type=options.output_file, help="also add the run to this results file")
    options.add_precision(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments import jobs, protocol, results, training

    if args.results and args.results.is_file():
        results.read(args.results)  # Refuses a file of another kind now, and not after training.
    if args.threads is not None:
        training.use_threads(args.threads)
    options.apply_precision(args)
    base = protocol.PAPER_SCHEDULE if args.protocol == "paper" else training.Schedule()
    schedule = dataclasses.replace(base, **options.given(args, list(SCHEDULE)))
    settings = options.given(args, _MODEL_OPTIONS)
    record = jobs.train(
        args.data, args.out, args.model, settings, schedule, args.seed, args.overwrite, args.key
    )
    if args.results:
        results.append(args.results, record)
    print(json.dumps(record, indent=2))
    if record["status"] != "ok":
        raise ValueError("Training has diverged. Start again with a lower --learning-rate.")
