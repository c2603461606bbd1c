"""Problem tables for the tests of the transfer model."""

MU = 398600.4418e9


def transfer(start, target, thrust="5 N", **more):
    craft = {"mass": "1000 kg", "thrust": thrust, "isp": "2000 s"}
    problem = {"model": "transfer", "minimize": "time", "body": {"name": "earth"}, "spacecraft": craft}
    if "duration" in more:
        problem["minimize"] = "propellant"
    return problem | {"start": start, "target": target} | more


def circle(km, degrees=0):
    return {"a": f"{km} km", "e": 0, "i": f"{degrees} deg"}
