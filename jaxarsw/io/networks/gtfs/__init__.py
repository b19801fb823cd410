"""GTFS feeds, as the reference of the General Transit Feed Specification describes them."""
