"""What watches a minibatch chain: its statistics and its warnings. Nothing here changes a step."""
