from wdn_rmpc.control.hedging import Box


def Shaped(model, *a):
    return Box(model)
