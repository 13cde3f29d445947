"""An archive whose recipe asks for a grid. Each orbit keeps to the lattice that its store began with."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from tilespeckle.archive.history import Stored
from tilespeckle.archive.recipe import Recipe
from tilespeckle.archive.summary import LeftOut
from tilespeckle.archive.updating import Updater
from tilespeckle.errors import InputError, OptionError, StorageError
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.regrid import lattice_for, regridded, rough_model


def on_their_grids(inventory: Inventory, known: Sequence[Stored], updater: Updater) -> Inventory:
    """A scene that cannot be placed is reported, and the rest go on."""
    target, orbits = inventory.selection.target, dict[Hashable, list[Layer]]()
    for layer in inventory.layers:
        try:
            rough_model(layer)
            READERS[layer.format].model(layer)
        except StorageError:
            raise
        except InputError as error:
            updater.fail(layer.path, error)
            updater.unlisted.append(layer.path)
        else:
            orbits.setdefault(layer.orbit or layer.heading, []).append(layer)

    begun = {stored.layers[0].orbit or stored.layers[0].heading: stored for stored in reversed(known)}
    found = inventory._replace(layers=[])
    for orbit, layers in orbits.items():
        usual = begun[orbit].lattice if orbit in begun else None
        own = regridded(inventory._replace(whole_layers=layers, left_out=[]), lattice_for(layers, target, usual))
        updater.summary.left_out += [LeftOut(*entry) for entry in own.left_out]
        found = found._replace(layers=found.layers + own.layers, grid=own.grid or found.grid)
    return found


def check_grids_stay(layers: Sequence[Layer], reprocessed: Sequence[Stored], recipe: Recipe) -> None:
    for stored in reprocessed:
        asks_another = any(stored.options.get(f"input.{key}") != value for key, value in recipe.grid.items())
        if asks_another and not any(map(stored.place_of, layers)):
            raise OptionError(
                f"{stored.store.url} lies on another grid than the recipe now asks for, and a store keeps its grid. "
                "Choose a new output path."
            )
