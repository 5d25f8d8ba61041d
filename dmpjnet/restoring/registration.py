"""Register what `restore` brings to the framework, as a user's package would."""

from dmpjnet.datamodules.catalogue import register_dataset
from dmpjnet.datamodules.degradations.registry import register_degradation
from dmpjnet.models.registry import Recipe, register_model

UNIVERSAL = "universal"

register_model(
    UNIVERSAL,
    "dmpjnet.restoring.pipeline.series.universal:UniversalSeries",
    window=2000,
    lr=2.5e-3,
    batch_size=1,
    updates=100,
    restorer="dmpjnet.restoring.restorers:UniversalSeriesRestorer",
    any_graph=True,
    forecasts=False,
    video=Recipe(
        "dmpjnet.restoring.pipeline.video.universal:StagedVideo",
        window=16,
        lr=2.5e-3,
        batch_size=4,
        updates=500,
        by_task={"deblur": {"deblur": True, "crop": 128}},
        former={"design": 1},
        restorer="dmpjnet.restoring.restorers:UniversalVideoRestorer",
        any_graph=True,
    ),
)
register_degradation("mixed", "dmpjnet.restoring.simulators.mixed_noise:Mixed", "video", "mixture")
register_dataset("corpus", "dmpjnet.restoring.simulators.sites:CORPUS")
register_dataset("photos", "dmpjnet.restoring.simulators.photos:PHOTOS")
