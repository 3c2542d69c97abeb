"""Each plot, described once as a `Chart`, and drawn as SVG or by matplotlib."""
