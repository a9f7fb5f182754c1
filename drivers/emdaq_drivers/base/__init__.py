"""Base classes and parts that drivers of one role share."""
