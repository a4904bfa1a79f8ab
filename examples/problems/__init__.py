"""Problems that the examples, the benchmarks and the tests share."""
