"""The command line. Nothing here imports torch until a command really runs."""

COMMANDS = {
    "train": "train a model and score it",
    "evaluate": "rescore a checkpoint",
    "compare": "train several models on the same splits and noise",
    "oracle": "fit the paper's section IV filter, with the clean signal known",
    "restore": "clean a file of your own",
    "zoo": "list the pretrained checkpoints",
    "download": "fetch a dataset",
}
