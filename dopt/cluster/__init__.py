"""Where tasks run. Nothing here knows of trees."""
