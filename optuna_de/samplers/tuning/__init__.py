"""The default preset, for tens to hundreds of costly trials."""
