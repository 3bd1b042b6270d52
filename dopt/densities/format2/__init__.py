"""Code that only models of format 2 need. They open and answer as they did, but nothing fits them any more."""
