"""Small tools that know nothing of either protocol, for every other package.

`errors` and `retry` say why an operation failed and repeat it. `tasks` and `mutexes` add to
asyncio. `ranges`, `users`, `dos` and `paths` are values that several layers share.
"""
