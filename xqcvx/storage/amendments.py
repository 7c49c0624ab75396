"""A refit's constraints and penalty as a record: a conic problem in the curves' coefficients."""

from typing import Any

from scipy import sparse

from xqcvx.models.posed import Amended
from xqcvx.problems.amendment import Amendment, Cone, Named, Slot

Stored = dict[str, Any]


def write_amended(amended: Amended) -> Stored:
    amendment, named = amended.amendment, amended.amendment.named
    return {
        "coefficients": amendment.size,
        "matrix": _write_matrix(amendment.matrix),
        "offsets": amendment.offsets,
        "cones": [{"kind": cone.kind, "rows": cone.size, "powers": cone.powers} for cone in amendment.cones],
        "constraint_of_row": amendment.owner,
        "constraints": amendment.n_constraints,
        "quadratic": _write_matrix(amendment.quadratic),
        "cost": amendment.cost,
        "constant": amendment.constant,
        "binding": amended.binding,
        "solution": amended.x,
        "variables": [slot._asdict() for slot in amendment.slots],
        "named_rows": named and {**named._asdict(), "effects": _write_matrix(named.effects)},
    }


def read_amended(record: Stored) -> Amended:
    named = record["named_rows"]
    amendment = Amendment(
        record["coefficients"],
        _read_matrix(record["matrix"]),
        record["offsets"],
        tuple(Cone(cone["kind"], cone["rows"], tuple(cone["powers"])) for cone in record["cones"]),
        record["constraint_of_row"],
        record["constraints"],
        _read_matrix(record["quadratic"]),
        record["cost"],
        record["constant"],
        tuple(Slot(slot["mark"], slot["start"], slot["centre"], slot["size"]) for slot in record["variables"]),
        Named(named["points"], _read_matrix(named["effects"]), named["corrections"]) if named else None,
    )
    return Amended(amendment, tuple(record["binding"]), record["solution"])


def _write_matrix(matrix: sparse.csr_array) -> Stored:
    return {"shape": matrix.shape, "values": matrix.data, "columns": matrix.indices, "row_starts": matrix.indptr}


def _read_matrix(record: Stored) -> sparse.csr_array:
    matrix = sparse.csr_array((record["values"], record["columns"], record["row_starts"]), shape=tuple(record["shape"]))
    matrix.check_format()
    return matrix
