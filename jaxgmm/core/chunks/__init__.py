"""Models whose rows are never in memory at once, and the partial sums from which they are fitted."""

from jaxgmm.core.chunks._model import (
    Chunked,
    ChunkedClusters,
    changed_rows,
    chunks_of,
    example_of,
    lacks_terms,
    over_chunks,
)
from jaxgmm.core.chunks._sums import (
    ByCluster,
    Handle,
    Largest,
    Pooled,
    Task,
    from_words,
    is_marked,
    register,
    sources_in,
    to_words,
)
