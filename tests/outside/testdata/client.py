"""Uses a regserver and a kvserver through redis-py. Arguments: their ports, and the password."""
import sys

import redis


def connect(port):
    return redis.Redis("127.0.0.1", int(port), password=sys.argv[3] or None)


def error_of(pipeline):
    try:
        pipeline.execute()
    except redis.ResponseError as error:
        return str(error)
    raise AssertionError("the pipeline has succeeded")


registers, keys = connect(sys.argv[1]), connect(sys.argv[2])

assert registers.pipeline().execute_command("ADD", 5, 100).execute_command("LER", 5).execute() == [100, 100]
assert "range" in error_of(registers.pipeline().execute_command("ADD", 5, 100).execute_command("LER", -1))
assert registers.execute_command("LER", 5) == 100

assert "transaction=False" in error_of(keys.pipeline().set("py", 1))
assert keys.get("py") is None
assert keys.pipeline(transaction=False).set("py", 1).get("py").execute() == [True, b"1"]
print("done")
