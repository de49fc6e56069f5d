/* The embedded store on the host's disk, anchored by an extend register in a TPM. */

#include "properties.h"

/* Bounds on the search. */
#define COMMITS 4
#define EXTENDS 6

/* A hash without collisions, for digests below 8. */
#define H(value, digest) ((value) * 8 + (digest))

/* A disk's number is the digest in its witness. Disk 0 is that of the genesis. */
typedef Disk {
    int previous;
    byte token[REQUESTS]
};

/* The host keeps a copy of every disk that was ever written. */
Disk disk[COMMITS + 1];
byte commits;
int value = H(1, 0);
byte extends;

#ifdef HONEST_HOST
#define INSTANCES 1
#else
#define INSTANCES 2
#endif

mtype = { Off, Stored, Expected, Extended, Serving };

#define ANCHORED (value == H(previous, mine))
#define SPENT(r) disk[mine].token[r]

inline crash() {
    phase = Off; mine = 0; previous = 0
}

/* An honest host only crashes the one instance, and that must never strand the ledger. */
inline refuse() {
#ifdef HONEST_HOST
    check(RESTARTS, false);
#endif
    crash()
}

inline serve() {
    for (i : 0 .. REQUESTS - 1) {
        check(NOTHING_LOST, !released[i] || disk[mine].token[i] == released[i])
    }
    phase = Serving
}

/* The commit and its witness reach the disk first. */
inline spend(r) {
    phase == Serving && commits < COMMITS && !SPENT(r) && COUNT(SPENT) < LIMIT;
    commits++;
    for (i : 0 .. REQUESTS - 1) { disk[commits].token[i] = disk[mine].token[i] }
    disk[commits].token[r] = commits;
    previous = H(previous, mine);
    disk[commits].previous = previous;
    mine = commits;
    phase = Stored
}

inline release_all() {
    for (i : 0 .. REQUESTS - 1) { release(i, SPENT(i)) }
    skip
}

active [INSTANCES] proctype instance() {
    mtype phase = Off;
    byte mine;
    int previous;
end:
    do
    :: atomic {
        phase == Off ->
        disk[0].previous = 1;
#ifdef HONEST_HOST
        mine = commits;
#else
        select (mine : 0 .. commits);
#endif
        previous = disk[mine].previous;
#ifdef WITNESS_IS_NOT_AUTHENTICATED
        previous = value;
#endif
        if
#ifdef START_BELIEVES_THE_DISK
        :: true -> serve()
#endif
        :: ANCHORED -> serve()
#ifndef START_DOES_NOT_FINISH_THE_EXTEND
        :: value == previous -> phase = Expected
#endif
        :: else -> refuse()
        fi
    }
    :: d_step { spend(0) }
    :: d_step { spend(1) }
#if LIMIT > 1
    :: d_step { spend(2) }
#endif
    :: d_step {
        phase == Stored ->
        if
        :: value == previous -> phase = Expected
        :: else -> refuse()
        fi
    }
    :: d_step {
        phase == Expected && extends < EXTENDS ->
        extends++; value = H(value, mine); phase = Extended
    }
#ifdef FAILED_EXTEND_IS_REPEATED
    :: d_step { phase == Extended -> phase = Expected }
#endif
    :: d_step {
        phase == Extended ->
        if
#ifdef EXTEND_IS_NOT_READ_BACK
        :: true -> serve()
#endif
        :: ANCHORED -> serve()
        :: else -> refuse()
        fi
    }
#ifdef RELEASE_PRECEDES_THE_EXTEND
    :: d_step { phase == Expected -> release_all() }
#endif
    :: d_step { phase == Serving -> release_all() }
    :: d_step { phase != Off -> crash() }
    od
}
