"""The dataset `photos`: pictures to train a `universal` denoiser on, as `--stills`.

`photos.csv` pins each file. It also pins the list of the flowers' photographers, which their
licence requires.
"""

from dmpjnet.datamodules.catalogue import Dataset, Download, pinned

PHOTOS = Dataset(
    credit="CID22 (Cloudinary, CC BY-SA 4.0) and CLIC 2025 (Unsplash License), via "
    "imazen/codec-corpus; flower_photos (CC BY 2.0; its LICENSE.txt names the photographers)",
    downloads=[Download.of(row) for row in pinned(__package__, "photos.csv")],
    local_first=True,
)
