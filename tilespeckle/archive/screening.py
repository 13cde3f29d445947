"""New scenes are held against the archive before they join it: their units, their calibration, and their values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import mode

from tilespeckle.archive.recent import Inputs
from tilespeckle.archive.stacks import Stack
from tilespeckle.errors import BadFileError, InputError, OptionError, StorageError
from tilespeckle.io.read.assemble import assemble
from tilespeckle.io.read.layer import Layer
from tilespeckle.plan import signs
from tilespeckle.plan.inspection import Band, Examiner, has_zero_border, without_zeros
from tilespeckle.plan.variable import Variable
from tilespeckle.speckle import Units


class UnusableError(InputError):
    """Some layers are passed over in this run. The rest of their files, and of the stack, go on."""

    def __init__(self, why: str, layers: Sequence[Layer] = (), is_fault: bool = False) -> None:
        super().__init__(why)
        self.layers, self.is_fault = layers, is_fault


@dataclass(frozen=True)
class Screener(Examiner):
    """What earlier runs found of a variable stands. Only new scenes are examined, and in a ``dry`` run none."""

    stack: Stack
    inputs: Inputs
    units: Units | None  # as the recipe gives them
    dry: bool

    def without_speckle(self, bands: Sequence[Band]) -> list[Band]:
        stored = self.stack.stored
        known = [band for band in bands if stored and band.name in stored.origins]
        found = [band for band in known if not self.stack.settled(band.name)]
        if self.dry or len(known) == len(bands):
            return found
        readable = {Band(self._readable(band.variable), band.label): band for band in bands}
        smooth = (readable[band] for band in super().without_speckle(list(readable)))
        return found + [band for band in smooth if band not in known]

    def _readable(self, variable: Variable) -> Variable:
        return replace(variable, values=self.inputs.of(variable.values))

    def examined(self, variable: Variable) -> Variable:
        settled = self.stack.settled(variable.name)
        if self.dry:
            units = (settled and settled.input_units) or "intensity"
        else:
            units = _screened_units(variable.name, self.stack, self.units)
        if not (settled or self.dry) and units != "dB":
            units = signs.with_scaling(variable).units
        variable = replace(variable, stated=variable.stated or (units, "found from the earliest dates"))
        if settled and settled.zero_is_nodata:
            return without_zeros(variable)
        new = [plane for plane, layers in variable.layers_by_plane.items() if any(map(self.stack.is_new, layers))]
        return without_zeros(variable) if not self.dry and has_zero_border(self._readable(variable), new) else variable


@lru_cache(maxsize=4096)
def _units_of(layer: Layer, given: Units | None) -> Units | None:
    """The units of one layer, or None if it shows no value."""
    try:
        variable = Variable.of(assemble([layer])[layer.variable], given)
        variable.check_units()
        has_values = variable.has_values or (variable.stated and not variable.is_blank(variable.orbits))
        return variable.units if has_values else None
    except StorageError:
        raise
    except (InputError, OptionError) as error:
        raise BadFileError(f"{layer.location} is not used. {error}", layer.path) from None


def _screened_units(name: str, stack: Stack, given: Units | None) -> Units:
    """The units of a variable: the store's, or for a new variable those of most scenes. Any other scene is bad."""
    layers = [layer for layer in stack.layers if layer.variable == name and stack.is_new(layer)]
    held = [layer for layer in stack.stored.layers if layer.variable == name] if stack.stored else []
    calibrations = [one.calibration for one in held if one.calibration] or [one.calibration for one in layers]
    wanted = mode(filter(None, calibrations)) if any(calibrations) else ""
    if odd := next((layer for layer in layers if layer.calibration not in ("", wanted)), None):
        message = f"{odd.location} is not used: it is {odd.calibration} nought, and the archive is {wanted} nought."
        raise BadFileError(message, odd.path)

    found = {layer: units for layer in layers if (units := _units_of(layer, given))}
    settled = stack.settled(name)
    times = {layer.time for layer in held}
    if blank := [one for one in layers if one not in found and (one.time in times or not (found or settled))]:
        # It would wipe out a stored date, or decide the units and the noise of all later ones.
        raise UnusableError("it shows no valid pixel", blank)
    units = (settled and settled.input_units) or mode(found.values())
    # Unlabelled floats read as intensity. If the first ones were found to be amplitude, so are the later ones.
    are_floats = all(layer.units is None and layer.dtype.startswith("float") for layer in (*held, *layers))
    for layer, own in found.items():
        if own != units and (own, units, are_floats) != ("intensity", "amplitude", True):
            message = f"{layer.location} is not used: it holds {own}, and the archive is made from {units}."
            raise BadFileError(message, layer.path)
    return units
