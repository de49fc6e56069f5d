/* What callers see, and what must hold of it. */

/* One request more than the limit allows. The limit is 1 or 2. */
#ifndef LIMIT
#define LIMIT 1
#endif
#define REQUESTS (LIMIT + 1)
#if LIMIT == 1
#define COUNT(holds) ((holds(0) != 0) + (holds(1) != 0))
#else
#define COUNT(holds) ((holds(0) != 0) + (holds(1) != 0) + (holds(2) != 0))
#endif

#define WITHIN_LIMIT 1
#define NOTHING_LOST 2
#define ONE_RESULT 4
#define FREEZE_HOLDS 8
#define RESTARTS 16

/* A planted fault is checked against the one property that it should break. */
#ifndef CHECKED
#define CHECKED 31
#endif
#define check(property, condition) assert(!(CHECKED & property) || (condition))

/* For each request id, the token that has left the enclave, or 0. */
byte released[REQUESTS];
hidden byte i;

#define RELEASED(r) released[r]

inline release(request, result) {
    if
    :: result ->
        check(ONE_RESULT, !released[request] || released[request] == result);
        released[request] = result;
        check(WITHIN_LIMIT, COUNT(RELEASED) <= LIMIT)
    :: else
    fi
}
