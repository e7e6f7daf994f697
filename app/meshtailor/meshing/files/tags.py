"""Physical groups from formats that only attach a number to each element."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from meshtailor.errors import warn
from meshtailor.fields import Ints
from meshtailor.meshing.raw import Tagged, tagged_by_value

#: What programs call their array of materials or markers, in lower case without punctuation, best first.
_TAG_NAMES = (
    "gmshphysical", "materialids", "matid", "materialid", "material", "materials", "region", "regions",
    "regionid", "subdomains", "celltags", "facettags", "cellentityids", "meditref", "nametoread",
    "markers", "marker", "boundaries", "tags", "tag", "attribute",
)  # fmt: skip
#: Integer arrays that are known to mean something else.
_OTHER_NAMES = (
    "vtk",
    "gmsh",
    "degree",
    "partition",
    "rank",
    "owner",
    "global",
    "bulk",
    "cellid",
    "elementid",
)


def tag_array(arrays: Mapping[str, np.ndarray], path: Path) -> Ints | None:
    """Among arrays of cell data, the one that holds tags: by its name, or as the only one of integers."""
    whole = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values)
        and (np.abs(values) < 2**31).all()
        and (values == np.round(values)).all()
    }
    plain = {"".join(filter(str.isalpha, name.lower())): name for name in whole}
    chosen = [plain[name] for name in _TAG_NAMES if name in plain][:1] or [
        name for name in whole if whole[name].dtype.kind in "iu" and not name.lower().startswith(_OTHER_NAMES)
    ]
    if len(chosen) > 1:
        warn(
            f"{path}: any of the cell arrays {chosen} could hold the tags, so none is used; name one 'region'"
        )
    return whole[chosen[0]].astype(np.int64) if len(chosen) == 1 else None


def region_groups(tags: Ints, names: Mapping[int, str] | None = None) -> list[Tagged]:
    """Groups of cells. Zero is a tag like any other, unless it is the only one."""
    return tagged_by_value(tags, np.arange(len(tags)), names) if tags.any() else []


def line_groups(tags: Ints, pairs: Ints, names: Mapping[int, str] | None = None) -> list[Tagged]:
    """Groups of lines. Zero and below mean no tag, since some programs list every edge."""
    return tagged_by_value(tags[tags > 0], pairs[tags > 0], names)
