"""How a peer accepts posts: the paper's three rounds, the queue before them, the clash check."""
