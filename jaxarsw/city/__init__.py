"""The city model of Ahlfeldt, Redding, Sturm and Wolf (2015)."""
