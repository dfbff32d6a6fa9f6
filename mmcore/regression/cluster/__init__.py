"""Rows that are spread over Dask blocks. Nothing here is imported until a collection is met."""
