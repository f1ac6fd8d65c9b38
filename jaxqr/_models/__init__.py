"""The public function and the result of each estimator, and the one driver that runs them all."""
