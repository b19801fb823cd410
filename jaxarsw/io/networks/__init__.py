"""Files of transit lines and roads."""
