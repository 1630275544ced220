"""`botplane connect freqtrade`, which speaks for a freqtrade by way of its REST API."""
