"""Files with a value for each pair of blocks: travel times and commuters."""
