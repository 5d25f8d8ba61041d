from .joint import DMPJFRFT as DMPJFRFT
from .joint import JFRFT as JFRFT
from .sampled import SampledFRFT as SampledFRFT
from .single import DFRFT as DFRFT
from .single import GFRFT as GFRFT
from .single import GFT as GFT
from .single import MPDFRFT as MPDFRFT
from .single import MPGFRFT as MPGFRFT
