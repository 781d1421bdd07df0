"""Item response models: ordered answers that depend on a few normal traits."""
