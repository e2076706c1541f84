"""The plugin contract, the registry and the validity rule."""
