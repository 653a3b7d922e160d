-- Fills a table with ROWS rows, scans it, and looks rows up all over it.
create table t(k integer primary key, g integer, v text);
with recursive n(i) as (select 1 union all select i + 1 from n where i < ROWS)
insert into t select i, i * 7919 % 1000, printf('%0200d', i * 2654435761) from n;
select count(*), sum(length(v)), max(v) from t where g % 3 = 0;
with recursive n(i) as (select 1 union all select i + 1 from n where i < ROWS / 20)
select sum(g) from n join t on k = i * 104729 % ROWS + 1;
