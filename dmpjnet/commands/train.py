"""`dmpjnet train`."""

from dmpjnet.commands.parser import Parser, merged
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.tasks import check_parts
from dmpjnet.models.registry import recipe_for
from dmpjnet.parts import is_reference
from dmpjnet.settings import Settings, migrated
from dmpjnet.training.folder import newest, run_path


def run(arguments: list[str]) -> None:
    parser = Parser(
        "train",
        "--data speeds.csv --graph roads.csv --sigma 5",
        "--data clip.mp4 --task deblur",
        "--data pemsd7m --model dmpjfrft-i-i --protocol paper",
        note="The data must be clean: training adds the noise or other damage itself. With no "
        "flags, it trains the default model on the bundled weather data.",
    )
    parser.add_settings(Settings)
    parser.add_config()
    values = parser.parse(arguments)
    if (settings := Settings.pick(values)).init:
        from dmpjnet.models.loading import load_pretrained

        own = {"model": settings.model} if is_reference(settings.model) else {}
        run = load_pretrained(settings.init, **own).card.run
        values |= {name: getattr(run, name) for name in ("model", "gso", "data", "task", "horizon")}
        values |= {"steps_per_day": run.steps_per_day} if run.horizon else {}
        settings = Settings.pick(merged(values, parser.given))
    folder = run_path(settings)
    # A run that `compare --overwrite` has yet to begin anew has only its earlier settings.
    configs = [path for x in (newest(folder), folder) if (path := x / "config.yaml").is_file()]
    if settings.resume and configs:
        stored = parser.read(configs[0])
        values = migrated(merged(values | stored, parser.given))
        settings = Settings.pick(values | {"out": str(folder)})
        if kept := settings.trainer.keys() - parser.given.get("trainer", {}):
            from dmpjnet.training.engine import refuse_stored_code

            refuse_stored_code({name: settings.trainer[name] for name in kept}, configs[0])
    # Checked before torch is imported, so that a typo is answered at once.
    recipe_for(settings.model)
    check_parts(settings)
    locate_data(settings.data, settings.data_dir)
    from dmpjnet.training.run import train

    train(settings)
