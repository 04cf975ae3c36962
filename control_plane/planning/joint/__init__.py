"""`joint`, our planner: report switch, middlebox and route, decided together."""
