"""The crystal, its basis and its discretisation, in atomic units."""
