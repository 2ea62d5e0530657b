"""QuantLib as an independent reference."""

import QuantLib as ql

TODAY = ql.Date(15, 1, 2025)
DAYS = ql.Actual365Fixed()


def flat_curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAYS))


def black_scholes(spot, rate, dividend_yield, vol):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAYS)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        flat_curve(dividend_yield),
        flat_curve(rate),
        ql.BlackVolTermStructureHandle(surface),
    )


def value(process, option):
    """An lvjax option by closed form, or if it is American by a fixed-point method or a tree."""
    expiry = TODAY + round(option.expiry * 365)
    kind = ql.Option.Call if option.type == "call" else ql.Option.Put
    payoff, american = ql.PlainVanillaPayoff(kind, option.strike), option.exercise == "american"
    exercise = ql.AmericanExercise(TODAY, expiry) if american else ql.EuropeanExercise(expiry)
    knock = option.knock.title()
    if option.lower and option.upper:
        style = getattr(ql.DoubleBarrier, f"Knock{knock}")
        peer = ql.DoubleBarrierOption(style, option.lower, option.upper, 0.0, payoff, exercise)
        engine = ql.AnalyticDoubleBarrierEngine(process, 50)
    elif option.has_barrier:
        style = getattr(ql.Barrier, ("Down" if option.lower else "Up") + knock)
        level = option.lower or option.upper
        peer = ql.BarrierOption(style, level, option.rebate, payoff, exercise)
        engine = ql.AnalyticBarrierEngine(process)
        if american:
            engine = ql.BinomialCRRBarrierEngine(process, 6000)
    else:
        peer, engine = ql.VanillaOption(payoff, exercise), ql.AnalyticEuropeanEngine(process)
        if american:
            engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    peer.setPricingEngine(engine)
    return peer.NPV()


def hull_white_bond_option(model, kind, strike, expiry, times, amounts):
    """An option on payments after expiry, with a dirty strike, by Jamshidian's decomposition."""
    from scipy.optimize import brentq

    def bonds(rate):
        return [model.discountBond(expiry, float(t), rate) for t in times]

    rate = brentq(
        lambda r: sum(a * p for a, p in zip(amounts, bonds(r), strict=True)) - strike, -1, 1
    )
    side = ql.Option.Call if kind == "call" else ql.Option.Put
    return sum(
        amount * model.discountBondOption(side, level, expiry, float(t))
        for amount, level, t in zip(amounts, bonds(rate), times, strict=True)
    )
