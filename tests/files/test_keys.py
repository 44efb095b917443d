"""The table of keys, against the types and the manual."""

import shutil
from dataclasses import fields
from pathlib import Path

import irsfd_jax as irs
from docs.generated_tables import renew_tables
from irsfd_jax.core.link import Link
from irsfd_jax.files.keys import FIELDS, KEYS
from irsfd_jax.model.layout import DESIGN_PARTS, LINKS

PAGE = Path(__file__).parents[2] / "docs" / "files.md"


def test_the_manuals_tables_are_those_of_the_code(tmp_path):
    shutil.copy(PAGE, tmp_path)
    renew_tables(tmp_path)
    page = PAGE.read_text("utf-8")
    assert (tmp_path / PAGE.name).read_text("utf-8") == page, "scripts/docs renews them"
    assert all(f"\n| `{key}` | " in page for key in LINKS | FIELDS | DESIGN_PARTS)


def test_each_field_has_a_row():
    def names(kind):
        return {field.name for field in fields(kind) if field.repr}

    assert names(irs.Design) == DESIGN_PARTS.keys()
    assert names(irs.Problem) - KEYS.keys() == {"truth", "hardware"}
    assert names(irs.Problem) >= (LINKS | FIELDS).keys()
    assert names(Link) ^ {row.field for row in KEYS.values() if row.field} == {"subcarrier_axis"}
