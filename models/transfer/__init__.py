"""Transfer between orbits about one body, in modified equinoctial elements."""
