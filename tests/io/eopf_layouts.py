"""The layouts of three real EOPF stores, and a writer of small stores that follow them.

The facts are from the dumps of those stores' metadata in github.com/EOPF-Explorer/data-model, under `s1_examples` and
`s1_grdh_examples`. The dumps hold no values of arrays.

A table has the groups that the reader looks at, and a row for arrays that are alike:

    names | data type | dimensions | the unit of a time, or else the attribute `coordinates`

The dimensions are `t` for azimuth_time, `r` for ground_range and `p` for polarization. Floats are filled with NaN.
Other types have no fill value in Zarr format 2, and zero in format 3. No array has a scale or an offset.
The writer counts each array's times from its earliest, as the stores do in all that the reader uses.
"""

from typing import NamedTuple

import numpy as np
import zarr

_DIMENSIONS = {"t": "azimuth_time", "r": "ground_range", "p": "polarization"}
_TIME_UNITS = {"seconds": "s", "microseconds": "us", "nanoseconds": "ns"}
_NAN_IN_BASE64 = "AAAAAAAA+H8="


class Layout(NamedTuple):
    product: str
    zarr_format: int
    group: str  # with `{}` where each polarisation has its own
    properties: dict  # of the store's `stac_discovery`
    group_properties: dict  # what the group's own says instead
    table: str

    @property
    def start(self):
        return np.datetime64(self.properties["start_datetime"].removesuffix("Z"), "ns")


CONVERTER_2_5 = Layout(
    "S1A_IW_GRDH_1SDV_20241124T180254_20241124T180319_056700_06F516_BA27",
    2,
    "S01SIWGRD_20241124T180254_0025_A324_BA27_06F516_{}",
    {
        "start_datetime": "2024-11-24T18:02:54.764458Z",
        "datetime": "2024-11-24T18:03:07.263668Z",
        "sat:relative_orbit": 103,
        "sat:orbit_state": "ascending",
    },
    {
        "start_datetime": "2024-11-24T18:02:54.764458Z",
        "datetime": "None",
        "sat:relative_orbit": 103,
        "sat:orbit_state": "ascending",
    },
    """
    measurements
        azimuth_time                                 | i8 | t        | nanoseconds
        ground_range                                 | f8 | r        |
        line                                         | i8 | t        |
        pixel                                        | i8 | r        |
        grd                                          | u2 | t r      | line pixel
    quality/calibration
        azimuth_time                                 | i8 | t        | seconds
        ground_range                                 | f8 | r        |
        line                                         | u4 | t        |
        pixel                                        | u4 | r        |
        sigma_nought beta_nought gamma dn            | f4 | t r      | line pixel
    quality/noise
        azimuth_time                                 | i8 | t        | microseconds
        noise_power_correction_factor                | f4 | t        |
        number_of_noise_lines                        | u4 | t        |
    quality/noise_range
        azimuth_time                                 | i8 | t        | microseconds
        ground_range                                 | f8 | t r      |
        line                                         | i4 | t        |
        pixel                                        | i4 | t r      |
        noise_range_lut                              | f4 | t r      | line pixel
    quality/noise_azimuth
        swath                                        | U3 | swath    |
        line                                         | i4 | swath t  |
        first_azimuth_time last_azimuth_time         | i4 | swath    |
        first_range_sample last_range_sample         | i4 | swath    |
        noise_azimuth_lut|f4|swath t|first_azimuth_time first_range_sample last_azimuth_time last_range_sample line
    conditions/gcp
        azimuth_time                                 | i8 | t        | microseconds
        ground_range                                 | f8 | r        |
        line                                         | u4 | t        |
        pixel                                        | u4 | r        |
        azimuth_time_gcp                             | i8 | t r      | nanoseconds
        latitude longitude height                    | f8 | t r      | line pixel
        incidence_angle elevation_angle              | f8 | t r      | line pixel
        slant_range_time_gcp                         | f8 | t r      | line pixel
    conditions/orbit
        azimuth_time                                 | i8 | t        | microseconds
        axis                                         | U1 | axis     |
        position velocity                            | f8 | t axis   |
    conditions/coordinate_conversion
        azimuth_time                                 | i8 | t        | seconds
        sr0 gr0 slant_range_time                     | f8 | t        |
        srgr_coefficients grsr_coefficients          | f8 | t degree |
    """,
)

# It has no tables of noise, its image has neither times nor ranges, and its control points are a flat list.
# The properties of its groups are blanks, and the queries that should have filled them.
CONVERTER_2_SPARSE = Layout(
    "S1C_IW_GRDH_1SDV_20250912T053648_20250912T053713_004087_0081FD_5AA4",
    2,
    "S01SIWGRD_20250912T053648_0025_C023_5AA4_0081FD_{}",
    {
        "start_datetime": "2025-09-12T05:36:48.967107Z",
        "datetime": "null",
        "sat:relative_orbit": 66,
        "sat:orbit_state": "descending",
    },
    {
        "start_datetime": "metadataSection/metadataObject[@ID='acquisitionPeriod']/metadataWrap/xmlData/"
        "safe:acquisitionPeriod/safe:startTimeZ",
        "datetime": "null",
        "sat:orbit_state": [],
    },
    """
    measurements
        azimuth_time                                 | u2 | t        |
        grd                                          | u2 | t r      |
    quality/calibration
        azimuth_time                                 | i8 | t        | seconds
        ground_range                                 | f8 | r        |
        line                                         | u4 | t        |
        pixel                                        | u4 | r        |
        sigma_nought beta_nought gamma dn            | f4 | t r      | line pixel
    quality/noise
        azimuth_time                                 | i8 | t        | microseconds
        noise_power_correction_factor                | f4 | t        |
        number_of_noise_lines                        | u4 | t        |
    conditions/gcp
        azimuth_time                                 | i8 | t        | microseconds
        line                                         | u4 | t        |
        pixel                                        | u4 | t        | line
        latitude longitude height slant_range_time   | f8 | t        | line
        incidence_angle elevation_angle              | f8 | t        | line
    conditions/orbit
        azimuth_time                                 | i8 | t        | microseconds
        position velocity                            | f8 | t axis   |
    conditions/coordinate_conversion
        azimuth_time                                 | i8 | t        | seconds
        sr0 gr0 slant_range_time                     | f8 | t        |
        srgr_coefficients grsr_coefficients          | f8 | t degree |
    """,
)

_PROPERTIES_3_0 = {
    "start_datetime": "2026-06-13T20:13:59.131456Z",
    "datetime": "2026-06-13T20:14:04.865480Z",
    "sat:relative_orbit": 133,
    "sat:orbit_state": "descending",
}
CONVERTER_3_0 = Layout(
    "S1A_IW_GRDH_1SDV_20260613T201359_20260613T201410_064955_082F9B_E0E9",
    3,
    "S01SIWGRD_20260613T201359_0011_A371_E0E9_082F9B",
    _PROPERTIES_3_0,
    _PROPERTIES_3_0,
    """
    measurements
        polarization                                 | U2 | p          |
        azimuth_time                                 | i8 | t          | microseconds
        ground_range                                 | f8 | r          |
        grd                                          | u2 | p t r      |
    quality/calibration
        polarization                                 | U2 | p          |
        azimuth_time                                 | i8 | t          | seconds
        ground_range                                 | f8 | r          |
        sigma_nought beta_nought gamma dn            | f4 | p t r      |
    quality/noise_range
        polarization                                 | U2 | p          |
        azimuth_time                                 | i8 | t          | microseconds
        ground_range                                 | f8 | r          |
        noise_range_lut                              | f4 | p t r      |
    quality/noise_azimuth
        polarization                                 | U2 | p          |
        azimuth_time                                 | i8 | t          | nanoseconds
        swath                                        | U3 | swath      |
        first_azimuth_line last_azimuth_line         | f8 | p swath    |
        first_range_sample last_range_sample         | f8 | p swath    |
        noise_azimuth_lut                            | f4 | p t swath  |
    conditions/gcp
        polarization                                 | U2 | p          |
        azimuth_time                                 | i8 | t          | microseconds
        ground_range                                 | f8 | r          |
        azimuth_time_gcp                             | i8 | p t r      | nanoseconds
        latitude longitude height                    | f8 | p t r      |
        incidence_angle elevation_angle              | f8 | p t r      |
        slant_range_time_gcp                         | f8 | p t r      |
    conditions/orbit
        azimuth_time                                 | i8 | t          | microseconds
        axis                                         | U1 | axis       |
        position velocity                            | f8 | t axis     |
    conditions/coordinate_conversion
        polarization                                 | U2 | p          |
        azimuth_time                                 | i8 | t          | seconds
        sr0 gr0 slant_range_time                     | f8 | p t        |
        srgr_coefficients grsr_coefficients          | f8 | p t degree |
    """,
)


def _arrays(table):
    """The group, name, data type, dimensions and last column of each array."""
    for row in table.strip().splitlines():
        if "|" not in row:
            group = row.strip()
            continue
        names, dtype, dims, note = (cell.strip() for cell in row.split("|"))
        for name in names.split():
            yield group, name, np.dtype(dtype), dims.split(), note


def _write_array(group, name, dtype, dims, note, values, start):
    attributes, is_float = {}, dtype.kind == "f"
    if note in _TIME_UNITS:
        first = start + np.timedelta64(round(values.min() * 1e6), "us")
        since = np.datetime_as_string(first, "us").replace("T", " ")
        attributes = {"units": f"{note} since {since}", "calendar": "proleptic_gregorian"}
        seconds = values - (first - start) / np.timedelta64(1, "s")
        values = np.rint(seconds * (np.timedelta64(1, "s") / np.timedelta64(1, _TIME_UNITS[note])))
    elif note:
        attributes = {"coordinates": note}
    dims = [_DIMENSIONS.get(dim, dim) for dim in dims]
    if group.metadata.zarr_format == 2:
        attributes["_ARRAY_DIMENSIONS"] = dims
        options = {"fill_value": np.nan if is_float else None}
    else:
        attributes |= {"_FillValue": _NAN_IN_BASE64} if is_float else {}
        options = {"fill_value": np.nan if is_float else dtype.type(), "dimension_names": dims}
    group.create_array(name, data=values.astype(dtype), attributes=attributes, **options)


def write_store(folder, layout, drawn):
    """``drawn`` has a dataset for each group, with the short names of dimensions and times in seconds from the start.

    An array that it lacks holds ones.
    """
    path = folder / f"{layout.product}.zarr"
    root = zarr.open_group(path, mode="w", zarr_format=layout.zarr_format)
    root.attrs["stac_discovery"] = {"properties": layout.properties}
    polarisations = drawn["measurements"].polarization.values
    for index, polarisation in enumerate(polarisations) if "{}" in layout.group else [(slice(None), "")]:
        product = root.create_group(layout.group.format(polarisation))
        product.attrs["stac_discovery"] = {"properties": layout.group_properties}
        for group, name, dtype, dims, note in _arrays(layout.table):
            dataset = drawn[group].isel(p=index, missing_dims="ignore")
            array = dataset[name] if name in dataset else dataset.assign(ones=1).ones
            values = array.variable.set_dims({dim: dataset.sizes[dim] for dim in dims}).values
            _write_array(product.require_group(group), name, dtype, dims, note, values, layout.start)
    zarr.consolidate_metadata(path)
    return path
