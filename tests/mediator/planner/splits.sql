-- one site takes the whole query
SELECT s.ra, count(*) FROM Star s JOIN Photoz p USING (objID) WHERE p.z > 0.9 GROUP BY s.ra
  q1 at photo: SELECT t1.ra, count(*) FROM Star AS t1 JOIN Photoz AS t2 ON (t1.objID = t2.objID) WHERE (t2.z > 0.9) GROUP BY t1.ra

-- filters and projections go to the sites
SELECT s.ra, c.z FROM Star s JOIN Spec c ON c.objID = s.objID WHERE s.r < 15 AND c.class = 'QSO' AND s.r > c.z
  q1 at photo: SELECT t1.ra, t1.r, t1.objID FROM Star AS t1 WHERE (t1.r < 15)
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2 WHERE (t2.class = 'QSO')
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q1.c1, q2.c1 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE ((q1.c2 > q2.c1) AND (q2.c2 = q1.c3))

-- a site's tables are joined there, wherever they stand
SELECT p.z, c.z FROM Star s, Spec c, Photoz p WHERE s.objID = c.objID AND p.objID = s.objID AND s.type = 1
  q1 at photo: SELECT t3.z, t1.objID FROM Star AS t1 JOIN Photoz AS t3 ON 1 = 1 WHERE ((t3.objID = t1.objID) AND (t1.type = 1))
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2
  q1 may narrow q2
  q2 may narrow q1
  then: SELECT q1.c1, q2.c1 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q1.c2 = q2.c2)

-- also when only another site's table connects them
SELECT s.r, p.z FROM Star s JOIN Spec c ON c.objID = s.objID JOIN Photoz p ON p.objID = c.objID
  q1 at photo: SELECT t1.r, t3.z, t3.objID, t1.objID FROM Star AS t1 JOIN Photoz AS t3 ON 1 = 1 WHERE (t3.objID = t1.objID)
  q2 at spectro: SELECT t2.objID FROM Spec AS t2
  q1 may narrow q2
  q2 may narrow q1
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q1.c1, q1.c2 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE ((q1.c3 = q2.c1) AND (q2.c1 = q1.c4))

-- unconnected tables of a site stay apart
SELECT count(*) FROM Star s, Photoz p, Spec c WHERE s.r < c.z + 13.1 AND p.z > c.z + 0.99
  q1 at photo: SELECT t1.r FROM Star AS t1
  q2 at photo: SELECT t2.z FROM Photoz AS t2
  q3 at spectro: SELECT t3.z FROM Spec AS t3
  then: SELECT count(*) FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 JOIN q3 AS q3 ON 1 = 1 WHERE ((q1.c1 < (q3.c1 + 13.1)) AND (q2.c1 > (q3.c1 + 0.99)))

-- a WHERE on the padded side stays above a left join
SELECT s.objID FROM Star s LEFT JOIN Spec c ON c.objID = s.objID WHERE c.class IS NULL AND s.r < 15
  q1 at photo: SELECT t1.objID FROM Star AS t1 WHERE (t1.r < 15)
  q2 at spectro: SELECT t2.objID, t2.class FROM Spec AS t2
  q1 may narrow q2
  then: SELECT q1.c1 FROM q1 AS q1 LEFT JOIN q2 AS q2 ON (q2.c1 = q1.c1) WHERE (q2.c2 IS NULL)

-- an ON goes only to the padded side
SELECT s.objID, c.z FROM Star s LEFT JOIN Spec c ON c.objID = s.objID AND s.r < 18 AND c.z > 0.5
  q1 at photo: SELECT t1.objID, t1.r FROM Star AS t1
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2 WHERE (t2.z > 0.5)
  q1 may narrow q2
  then: SELECT q1.c1, q2.c1 FROM q1 AS q1 LEFT JOIN q2 AS q2 ON ((q2.c2 = q1.c1) AND (q1.c2 < 18))

-- a WHERE that no padded row passes makes the join inner
SELECT s.objID FROM Star s LEFT JOIN Spec c ON c.objID = s.objID WHERE c.z > 0.9
  q1 at photo: SELECT t1.objID FROM Star AS t1
  q2 at spectro: SELECT t2.objID FROM Spec AS t2 WHERE (t2.z > 0.9)
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q1.c1 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c1 = q1.c1)

-- a right join
SELECT c.specID, s.r FROM Star s RIGHT JOIN Spec c ON c.objID = s.objID AND c.z < 0.5 AND s.r < 20 WHERE c.class = 'STAR'
  q1 at spectro: SELECT t2.specID, t2.objID, t2.z FROM Spec AS t2 WHERE (t2.class = 'STAR')
  q2 at photo: SELECT t1.r, t1.objID FROM Star AS t1 WHERE (t1.r < 20)
  q1 may narrow q2
  then: SELECT q1.c1, q2.c1 FROM q1 AS q1 LEFT JOIN q2 AS q2 ON ((q1.c2 = q2.c2) AND (q1.c3 < 0.5))

-- a full join takes no filter
SELECT objID, s.r, c.z FROM Star s FULL JOIN Spec c USING (objID) WHERE coalesce(s.r, 0) < 15
  q1 at photo: SELECT t1.objID, t1.r FROM Star AS t1
  q2 at spectro: SELECT t2.objID, t2.z FROM Spec AS t2
  then: SELECT coalesce(q1.c1, q2.c1), q1.c2, q2.c2 FROM q1 AS q1 FULL JOIN q2 AS q2 ON (q1.c1 = q2.c1) WHERE (coalesce(q1.c2, 0) < 15)

-- a join across sites on the padded side
SELECT s.objID, c.z, o.flux FROM Star s LEFT JOIN (Spec c JOIN Source o ON o.objID = c.objID) ON c.objID = s.objID WHERE s.type = 2
  q1 at photo: SELECT t1.objID FROM Star AS t1 WHERE (t1.type = 2)
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2
  q3 at radio: SELECT t3.flux, t3.objID FROM Source AS t3
  q1 may narrow q2
  q3 may narrow q2
  q2 may narrow q3
  then: SELECT q1.c1, q2.c1, q3.c1 FROM q1 AS q1 LEFT JOIN (q2 AS q2 JOIN q3 AS q3 ON (q3.c2 = q2.c2)) ON (q2.c2 = q1.c1)

-- NOT IN sees the NULLs, and narrows nothing
SELECT objID FROM Star WHERE objID NOT IN (SELECT objID FROM Spec)
  q1 at photo: SELECT t1.objID FROM Star AS t1
  q2 at spectro: SELECT t2.objID FROM Spec AS t2
  then: SELECT q1.c1 FROM q1 AS q1 WHERE (NOT (q1.c1 IN (SELECT q2.objID FROM q2 AS q2)))

-- IN narrows both ways
SELECT objID FROM Star WHERE objID IN (SELECT objID FROM Spec WHERE z > 0.9)
  q1 at photo: SELECT t1.objID FROM Star AS t1
  q2 at spectro: SELECT t2.objID FROM Spec AS t2 WHERE (t2.z > 0.9)
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q1.c1 FROM q1 AS q1 WHERE (q1.c1 IN (SELECT q2.objID FROM q2 AS q2))

-- a sub-select of the same site stays in the sub-query
SELECT c.z FROM Star s, Spec c WHERE c.objID = s.objID AND s.objID IN (SELECT objID FROM Photoz WHERE z < 0.1)
  q1 at photo: SELECT t1.objID FROM Star AS t1 WHERE (t1.objID IN (SELECT t3.objID FROM Photoz AS t3 WHERE (t3.z < 0.1)))
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q2.c1 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c2 = q1.c1)

-- a correlated sub-select
SELECT s.objID FROM Star s WHERE s.r < 15 AND NOT EXISTS (SELECT * FROM Spec c WHERE c.objID = s.objID AND c.z > 0.2)
  q1 at photo: SELECT t1.objID FROM Star AS t1 WHERE (t1.r < 15)
  q2 at spectro: SELECT t2.objID FROM Spec AS t2 WHERE (t2.z > 0.2)
  q1 may narrow q2
  then: SELECT q1.c1 FROM q1 AS q1 WHERE (NOT (EXISTS (SELECT 1 FROM q2 AS q2 WHERE (q2.c1 = q1.c1))))

-- a scalar sub-select
SELECT objID, (SELECT max(z) FROM Spec c WHERE c.objID = s.objID) AS best FROM Star s WHERE r < 14.5 ORDER BY best, objID
  q1 at photo: SELECT t1.objID FROM Star AS t1 WHERE (t1.r < 14.5)
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2
  q1 may narrow q2
  then: SELECT q1.c1, (SELECT max(q2.c1) FROM q2 AS q2 WHERE (q2.c2 = q1.c1)) FROM q1 AS q1 ORDER BY 2, 1

-- what an OR says of each table
SELECT count(*) FROM Star s, Spec c WHERE (s.objID = c.objID AND s.type = 1 AND c.z < 0.1) OR (s.objID = c.objID AND s.type = 2 AND c.z > 0.9)
  q1 at photo: SELECT t1.objID, t1.type FROM Star AS t1 WHERE ((t1.type = 1) OR (t1.type = 2))
  q2 at spectro: SELECT t2.objID, t2.z FROM Spec AS t2 WHERE ((t2.z < 0.1) OR (t2.z > 0.9))
  q1 may narrow q2
  q2 may narrow q1
  then: SELECT count(*) FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE ((q1.c1 = q2.c1) AND (((q1.c2 = 1) AND (q2.c2 < 0.1)) OR ((q1.c2 = 2) AND (q2.c2 > 0.9))))

-- a CTE across sites is opened, and its unread columns dropped
WITH j AS (SELECT s.*, c.class FROM Star s JOIN Spec c ON c.objID = s.objID) SELECT j.ra, p.z FROM j JOIN Photoz p ON p.objID = j.objID WHERE j.class = 'QSO'
  q1 at photo: SELECT t1.ra, t4.z, t1.objID FROM Star AS t1 JOIN Photoz AS t4 ON 1 = 1 WHERE (t4.objID = t1.objID)
  q2 at spectro: SELECT t2.objID FROM Spec AS t2 WHERE (t2.class = 'QSO')
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q1.c1, q1.c2 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c1 = q1.c3)

-- a filter passes GROUP BY on its keys alone
SELECT * FROM (SELECT s.type, count(DISTINCT c.class) AS n FROM Star s JOIN Spec c ON c.objID = s.objID GROUP BY s.type) WHERE type = 1 AND n > 1
  q1 at photo: SELECT t1.type, t1.objID FROM Star AS t1 WHERE (t1.type = 1)
  q2 at spectro: SELECT t2.class, t2.objID FROM Spec AS t2
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT t3.type, t3.n FROM (SELECT q1.c1 AS type, count(DISTINCT q2.c1) AS n FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c2 = q1.c2) GROUP BY q1.c1) AS t3 WHERE (t3.n > 1)

-- a filter does not pass LIMIT
SELECT * FROM (SELECT s.objID, s.r FROM Star s JOIN Spec c ON c.objID = s.objID ORDER BY c.specID LIMIT 20) WHERE r < 18
  q1 at photo: SELECT t1.objID, t1.r FROM Star AS t1
  q2 at spectro: SELECT t2.objID, t2.specID FROM Spec AS t2
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT t3.objID, t3.r FROM (SELECT q1.c1 AS objID, q1.c2 AS r FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c1 = q1.c1) ORDER BY q2.c2 LIMIT 20) AS t3 WHERE (t3.r < 18)

-- a filter does not pass a window
SELECT * FROM (SELECT s.r, rank() OVER (ORDER BY c.z) AS place FROM Star s JOIN Spec c ON c.objID = s.objID) WHERE r < 15
  q1 at photo: SELECT t1.r, t1.objID FROM Star AS t1
  q2 at spectro: SELECT t2.z, t2.objID FROM Spec AS t2
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT t3.r, t3.place FROM (SELECT q1.c1 AS r, rank() OVER (ORDER BY q2.c1) AS place FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c2 = q1.c2)) AS t3 WHERE (t3.r < 15)

-- a filter goes into both sides of a union
SELECT * FROM (SELECT objID, z FROM Photoz UNION ALL SELECT objID, z FROM Spec) WHERE z > 0.98
  q1 at photo: SELECT t1.objID, t1.z FROM Photoz AS t1 WHERE (t1.z > 0.98)
  q2 at spectro: SELECT t2.objID, t2.z FROM Spec AS t2 WHERE (t2.z > 0.98)
  then: SELECT t3.objID, t3.z FROM (SELECT q1.objID AS objID, q1.z AS z FROM q1 AS q1 UNION ALL SELECT q2.objID, q2.z FROM q2 AS q2) AS t3

-- set operations run left to right in SQLite
SELECT objID FROM Photoz UNION SELECT objID FROM Spec INTERSECT SELECT objID FROM Source ORDER BY 1
  q1 at photo: SELECT t1.objID FROM Photoz AS t1
  q2 at spectro: SELECT t2.objID FROM Spec AS t2
  q3 at radio: SELECT t3.objID FROM Source AS t3
  then: SELECT * FROM (SELECT q1.objID AS objID FROM q1 AS q1 UNION SELECT q2.objID FROM q2 AS q2) AS s INTERSECT SELECT q3.objID FROM q3 AS q3 ORDER BY 1

-- constants are not shipped
SELECT 'photo' AS origin, count(*) FROM Star UNION ALL SELECT NULL, count(*) FROM Spec
  q1 at photo: SELECT count(*) FROM Star AS t1
  q2 at spectro: SELECT count(*) FROM Spec AS t2
  then: SELECT 'photo', q1.count FROM q1 AS q1 UNION ALL SELECT NULL, q2.count FROM q2 AS q2

-- LIMIT does not pass an inner join
SELECT c.specID FROM Spec c JOIN Star s ON s.objID = c.objID ORDER BY c.specID LIMIT 3
  q1 at spectro: SELECT t1.specID, t1.objID FROM Spec AS t1
  q2 at photo: SELECT t2.objID FROM Star AS t2
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q1.c1 FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c1 = q1.c2) ORDER BY 1 LIMIT 3

-- LIMIT goes to the preserved side
SELECT c.specID, s.r FROM Spec c LEFT JOIN Star s ON s.objID = c.objID ORDER BY c.specID DESC LIMIT 3 OFFSET 2
  q1 at spectro: SELECT t1.specID, t1.objID FROM Spec AS t1 ORDER BY 1 DESC LIMIT 5
  q2 at photo: SELECT t2.r, t2.objID FROM Star AS t2
  q1 may narrow q2
  then: SELECT q1.c1, q2.c1 FROM q1 AS q1 LEFT JOIN q2 AS q2 ON (q2.c2 = q1.c2) ORDER BY 1 DESC LIMIT 3 OFFSET 2

-- aggregates go ahead of a join where that pays
SELECT c.class, count(*), avg(s.r), max(s.r) FROM Star s JOIN Spec c ON c.specID = s.type GROUP BY c.class
  q1 at photo: SELECT t1.type, count(*), sum(CAST(t1.r AS DOUBLE PRECISION)), count(t1.r), max(t1.r) FROM Star AS t1 GROUP BY t1.type
  q2 at spectro: SELECT t2.class, t2.specID FROM Spec AS t2
  q2 may narrow q1
  q1 may narrow q2
  then: SELECT q2.c1, CAST(coalesce(sum(q1.a1), 0) AS BIGINT), (sum(q1.a2) / sum(q1.a3)), max(q1.a4) FROM q1 AS q1 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c2 = q1.c2) GROUP BY q2.c1

-- a recursive query across sites
WITH RECURSIVE walk(n) AS (SELECT min(objID) FROM Spec UNION SELECT s.objID + 200 FROM walk JOIN Star s ON s.objID = walk.n) SELECT n FROM walk
  q1 at spectro: SELECT min(t1.objID) FROM Spec AS t1
  q2 at photo: SELECT t4.objID FROM Star AS t4
  then: SELECT t5.min FROM (WITH RECURSIVE r_t2(min) AS (SELECT q1.min AS min FROM q1 AS q1 UNION SELECT (q2.c1 + 200) FROM r_t2 AS t3 JOIN q2 AS q2 ON 1 = 1 WHERE (q2.c1 = t3.min)) SELECT * FROM r_t2) AS t5

-- no table at all
SELECT 7 / 2, 'a' AS b
  then: SELECT (7 / 2), 'a'
