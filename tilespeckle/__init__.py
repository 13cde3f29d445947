"""Remove speckle from SAR scenes and time series.

The public names are listed in `__init__.pyi`. They are imported on first use, so that the command line starts at once.
"""

import lazy_loader

from tilespeckle import accessor_hook

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

accessor_hook.install()
