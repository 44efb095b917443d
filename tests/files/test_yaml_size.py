import pytest

from irsfd_jax import InputError
from irsfd_jax.text.reading import check_yaml_size


def chain(template, count):
    lines = [f"a{i}: &a{i} " + template.replace("@", f"*a{i - 1}") for i in range(1, count)]
    return "\n".join(["a0: &a0 {x: 1}", *lines])


TOO_LARGE = {
    "brackets": ("a: " + "[" * 5000 + "]" * 5000, "32 levels"),
    "never closed": ("a: " + "{a: " * 5000, "32 levels"),
    "indented": ("".join(" " * i + "a:\n" for i in range(500)), "32 levels"),
    "nested by aliases": (chain("[@]", 100), "32 levels"),
    "aliases": (chain("[@, @, @, @, @, @, @, @, @]", 12), "aliases"),
    "merges": (chain("{<<: [@, @, @, @, @, @, @, @, @]}", 12), "aliases"),
    "circular": ("a: &a [1, *a]", "inside itself"),
    "long": ("#" * 5_000_000, "characters"),
}


@pytest.mark.parametrize("form", TOO_LARGE)
def test_yaml_past_a_limit_is_refused(form):
    text, cause = TOO_LARGE[form]
    with pytest.raises(InputError, match=f"^big.yaml.*{cause}"):
        check_yaml_size(text, "big.yaml")


@pytest.mark.parametrize("text", ["", "a: [", "a: *unknown", chain("[@, @]", 6), "[" * 32])
def test_other_yaml_is_left_to_its_loader(text):
    assert check_yaml_size(text, "small.yaml") is None
