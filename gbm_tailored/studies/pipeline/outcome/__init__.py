"""The default outcome model. It is private: users meet it only as `result.outcome_models`."""
