import os
K = {}
def T(name, default):
    if name in K: return K[name]
    return type(default)(os.environ.get("T_"+name, default))
