"""The command line. Nothing here imports torch until a command really runs."""

COMMANDS = {
    "train": "train a model and score it",
    "evaluate": "rescore a checkpoint",
    "compare": "train several models on the same splits and noise",
    "oracle": "fit a filter to the clean signal itself, as in section IV of the paper",
    "restore": "restore a damaged sensor file or video",
    "forecast": "forecast from the end of a file, with a trained model",
    "export": "write a model as ONNX or as a torch.export program",
    "zoo": "list the pretrained checkpoints",
    "download": "fetch a dataset",
}
