"""`dmpjnet train`."""

from dmpjnet.commands.parser import Parser
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.models.registry import recipe_for
from dmpjnet.models.zoo import load_pretrained
from dmpjnet.runs.folder import run_path
from dmpjnet.settings import Settings


def run(arguments: list[str]) -> None:
    parser = Parser("train")
    parser.add_config()
    parser.add_settings(Settings)
    settings = Settings.pick(parser.parse(arguments))
    if settings.init:
        stored = load_pretrained(settings.init).card.settings
        parser.set_defaults({name: stored[name] for name in ("model", "gso", "data", "task")})
        settings = Settings.pick(parser.parse(arguments))
    folder = run_path(settings)
    if settings.resume and (folder / "config.yaml").is_file():
        values = parser.parse(arguments, stored=folder / "config.yaml")
        settings = Settings.pick(values | {"out": str(folder)})
    # Checked before torch is imported, so that a typo is answered at once.
    recipe_for(settings.model)
    locate_data(settings.data, settings.data_dir)
    from dmpjnet.runs.train import train

    train(settings)
