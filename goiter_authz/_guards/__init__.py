"""The decisions that DRF, the generic views and the admin share."""
