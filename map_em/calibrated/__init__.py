"""The calibrated method: look for one relation at a time, and ask what noise would have given.

The best of many candidates always looks good. So the whole search is repeated on bootstrap panels
that have no relation, and a p-value is the chance that one of those holds a candidate as strong.

`select.find_relations` runs these stages. Start reading there.

1. Identities (`identities`). Totals and copies hold almost exactly. They are accepted first, with
   no bootstrap, and each takes one series out of the search.
2. Lags (`lags`), chosen so that neither wild weeks nor error correction decides.
3. Shortlists (`shortlists`, `scans`, `likely`). Quick scans propose single series, pairs, close
   sets and baskets. A whole group of series is the dense candidate.
4. Scores (`search`). A few series picked from many take the spread test, a Bayes factor for "this
   spread reverts" (`reversion`, `spreads`, `moments`, `volatility`). A whole group takes the system
   test, Johansen's likelihood ratio for a stable relation (`systems`). It has no lag order, but
   shrinks several lags of all series (`shrunk_vecm`, `shrinkage`).
5. The bootstrap (`null`, `walks`, `drawn`) repeats stages 3 and 4 with a random sign on each row of
   shocks. That turns the scores of every kind into p-values.
6. The choice (`choice`). The best candidate wins unless a part of it does nearly as well. Its
   weights are fitted beside the relations that it is linked to (`relations`).
7. Trends (`trends`). The relation is taken out, and stage 3 starts again on what is left.

`pairs.rank_pairs` runs stages 2 to 5 once, for pairs alone, and `overlaps` lets it take a ragged
panel. `prepared` and `paths` lay a panel out for the compiled loops, `evidence` has the record of a
search and the rule for its rank, and `alone` gives the half-lives.
"""
