"""The help texts. Nothing heavy is imported here, so help is instant."""

MODEL_KEYS = """\
  checkpoint=PATH       a run's out, a checkpoint in it, or pretrained/text, pretrained/known
  oracle=FILE           instead, a known target's exact score, with rate=, time.T=, time.delta=
  sampler=NAME          tau_leaping, euler, analytic, trapezoidal, uniformization
  sampler.steps=128     with sampler.grid= paper, geometric, loglinear, linear, a list, or a plan file"""

DATA_KEYS = """\
  data=KIND             known, text, lines, fasta, csv, tokens, hf; presets text8, openwebtext
  data.path=PATH        a file, a folder or a glob; data.column= for csv
  data.length=N         tokens in a sequence
  data.tokenizer=NAME   characters, bytes, a tokenizer's file or folder, or a hub name"""

COMMANDS = {  # what it does, its main keys, an example
    "train": (
        "Train a model, and report its error budget. The same command with the same out resumes.",
        f"""{DATA_KEYS}
  rate=absorbing        or uniform, marginal, hypercube, lattice, gaussian, custom (rate.path=)
  model=tiny            or micro, mini, small, medium; model.parameterization=posterior or direct
  train.steps=N         with train.batch_size= (global), train.checkpoint_every=500, eval.every=
  logger=wandb          also log there; offline without a key
  checkpoint=PATH       fine-tune this model
  recipe=NAME           text8, openwebtext, pretrained_text, pretrained_known""",
        "data=text data.path=corpus.txt train.steps=2000 out=runs/corpus",
    ),
    "sample": (
        "Draw samples from a model. With no arguments, from the pretrained text model.",
        f"""{MODEL_KEYS}
  n=4                   how many
  prompt=TEXT           the start; suffix=TEXT is the end; template=TEXT has a free token at each _
  sampler.temperature=1 and sampler.top_p=1
  trajectory=true       also save the path from noise, and a picture of it""",
        'checkpoint=runs/corpus n=8 sampler=uniformization prompt="The "',
    ),
    "evaluate": (
        "Split a model's error into truncation, approximation and discretization, and say what to change.",
        f"""{MODEL_KEYS}
  data=KIND             other data than the model's own, with data.path=
  eval.method=auto      or exact, monte_carlo, data
  eval.effort=1         scales the number of samples; 4 halves the standard errors""",
        "checkpoint=runs/corpus sampler=analytic sampler.steps=32",
    ),
    "plan": (
        "Choose the time grid with the least error bound, or the fewest steps for a tolerance.",
        f"""{MODEL_KEYS}
  tolerance=NATS        find the fewest steps whose discretization cost is below this
  eval.effort=1         scales the number of samples""",
        "checkpoint=runs/corpus sampler=analytic sampler.steps=16 out=runs/plan",
    ),
    "analyze": (
        "Give a forward chain's constants, and the settings that the paper's theorems prescribe.",
        """\
  rate=uniform          or absorbing, marginal, hypercube, lattice, gaussian, custom (rate.path=)
  tokens=N              the vocabulary's size
  length=1              positions in a sequence
  accuracy=0.01         the KL to aim for, in nats
  data=known            with data.path=, also measure that target's score bound and gamma""",
        "rate=lattice tokens=64 length=128 accuracy=0.1",
    ),
    "prepare": (
        "Tokenize data once, in constant memory. Training on the same data, or on out, reuses the result.",
        DATA_KEYS,
        "data=fasta data.path=proteins.fasta data.length=256 out=prepared/proteins",
    ),
    "report": (
        "Turn a run or a sweep into a table and figures.",
        """\
  runs=FOLDER           a run's or a sweep's out
  plot.x=KEY            the horizontal axis; by default each swept key
  plot.y=[KEY,...]      the figures to show""",
        "runs=runs/sweep plot.y=[kl,bound]",
    ),
    "import": (
        "Turn a published SEDD checkpoint into one of ddiff's.",
        """\
  source=FOLDER         config.json with model.safetensors or pytorch_model.bin; or a hub name
  tokenizer=NAME        a tokenizer's file or folder, or a hub name such as gpt2""",
        "source=louaaron/sedd-small tokenizer=gpt2 out=models/sedd-small",
    ),
}

COMMON = """\
Every command takes out=DIR, seed=N and device=auto|cpu|cuda.
-m sweeps over values given with commas, and --cfg job lists every key."""


def overview() -> str:
    lines = "\n".join(f"  {name:<10}{summary.split('. ')[0].rstrip('.')}" for name, (summary, _, _) in COMMANDS.items())
    return f"usage: ddiff COMMAND [key=value ...]\n\n{lines}\n\n{COMMON}\nddiff COMMAND --help shows its main keys."


def command_help(name: str) -> str:
    summary, keys, example = COMMANDS[name]
    return (
        f"usage: ddiff {name} [key=value ...]\n\n{summary}\n\n{keys}\n\n{COMMON}\n\nExample:\n  ddiff {name} {example}"
    )
