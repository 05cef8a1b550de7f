"""Where rules come from, and when they apply. ``loader.py`` lists the sources."""
