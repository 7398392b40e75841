"""The parts of the Nautilus extension. Only `processes` needs GObject."""
