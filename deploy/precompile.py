"""Compile the kernels of every filter, temporal method and codec, so that no job waits for them."""

import tempfile
from pathlib import Path

import tilespeckle as ts
from tilespeckle.filters import FILTERS, get_filter_class, make_filter
from tilespeckle.temporal import METHODS, get_method_class
from tilespeckle.temporal.interfaces import supports_filter


def main() -> None:
    stack = ts.simulate((160, 160), dates=3, rho_x=0.4, rho_y=0.4)[["VV"]].compute()
    stack["VV"][0, :20, :20] = float("nan")  # windows with nodata have kernels of their own
    noise = ts.estimate_noise(stack)
    for name in FILTERS:
        for method in (method for method in METHODS if supports_filter(get_method_class(method), make_filter(name))):
            ts.despeckle(stack, filter=name, temporal=method, noise=noise).compute()
    pair = stack.assign(VH=stack["VV"][::-1].variable / 5)
    ts.despeckle(pair, span=4, uncertainty=True)
    matrix = pair.rename(VV="C11", VH="C22").assign(C12=0j * pair["VV"].astype("complex64"))
    for name in (name for name in FILTERS if get_filter_class(name).matrix_form):
        ts.despeckle(matrix, name)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "coded.zarr")
        ts.write(stack, store, max_error=0.03, codec="pyramid")
        ts.despeckle(ts.open_stack(store)).compute()


if __name__ == "__main__":
    main()
