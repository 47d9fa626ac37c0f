"""RAG-TP forecasts the other road users, and KEPT plans around them. Neither package imports the other."""

from transformers import pipeline

import kept
import rag_tp

kept.register()
rag_tp.register()
planner, forecaster = pipeline("trajectory-planning"), pipeline("motion-forecasting")

# Both are in the car's present frame. It drives at 10 m/s, and a truck 20 m ahead crawls at 2 m/s.
car = {"history": [(-5.0 * step, 0.0) for step in range(6, -1, -1)]}
truck = {"history": [(20.0 - 0.2 * step, 0.0) for step in range(39, -1, -1)]}

forecast = forecaster(truck) | {"id": "truck", "size": (8.0, 2.5)}
for name, item in (("without", car), ("with", car | {"forecasts": [forecast]})):
    plan = planner(item)
    print(f"Metres in 3 s {name} the forecast: {plan['trajectory'][-1][0]:.1f}")
print("It gave way to:", [conflict["id"] for conflict in plan["avoided"]])
