"""The signal model: pure functions of one drop, which import no other part of the package."""
