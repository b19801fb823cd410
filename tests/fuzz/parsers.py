"""Each parser, with the function that makes its samples."""

from network_samples import assigned, graphml, gtfs, link_tables, tntp
from stored_samples import saved, toml
from table_samples import binary, blocks, matlab, other_models, pairs, routers

PARSERS = {
    make.__name__: make
    for make in (
        *(blocks, pairs, routers, matlab, binary, other_models),
        *(gtfs, tntp, link_tables, graphml, assigned, saved, toml),
    )
}
