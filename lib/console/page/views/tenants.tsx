import { Building2, Gauge, Plus, Search, SearchX } from 'lucide-preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { Link, useLocation } from 'wouter-preact';
import type { TenantUsage } from '../../../control/usage/list.ts';
import { bytes, rate } from '../../../model/describe.ts';
import { oneOf, tenantHref, useAddress } from '../address.ts';
import { admin } from '../admin.ts';
import { useRead, useStatus } from '../cache.ts';
import { Ask, type Question } from '../ui/ask.tsx';
import { Check, Choice, Filter, Input } from '../ui/fields.tsx';
import { Page } from '../ui/page.tsx';
import { Empty, Loaded } from '../ui/states.tsx';
import { type Column, Pager, Table } from '../ui/table.tsx';
import { number, Status } from '../ui/values.tsx';

const STATUSES = ['active', 'suspended', 'provisioning', 'deleted'] as const;
const SORTS = ['name', 'size', 'connections', 'activity'] as const;
const TYPING_MS = 250;

export function TenantsView() {
  const [{ search, cluster, cursor, ...address }, change] = useAddress();
  const [sort = 'name', status] = [oneOf(SORTS, address.sort), oneOf(STATUSES, address.status)];
  const tenants = useRead('usage', [{ search, status, cluster, sort, cursor, limit: 50 }], {
    keep: true,
    costly: true,
  });
  const fleet = useStatus().data;
  const total = fleet && Object.values(fleet.tenants).reduce((sum, n) => sum + n);

  const sortBy = (by: typeof sort): Column<TenantUsage>['sort'] => ({
    order: by === 'name' ? 'ascending' : 'descending',
    isCurrent: by === sort,
    choose: () => change({ sort: by }),
  });
  const columns: Column<TenantUsage>[] = [
    {
      title: 'Tenant',
      sort: sortBy('name'),
      cell: ({ tenantId, name, domain }) => (
        <Link class="tenant" href={tenantHref(tenantId)}>
          <bdi>{name}</bdi> {name !== domain && <span class="muted">{domain}</span>}
        </Link>
      ),
    },
    { title: 'Status', kind: 'fit', cell: (tenant) => <Status of={tenant.status} /> },
    { title: 'Cluster', kind: 'fit', cell: (tenant) => tenant.cluster ?? '–' },
    {
      title: 'Size',
      kind: 'figure',
      sort: sortBy('size'),
      cell: ({ sizeBytes }) => (sizeBytes === undefined ? '–' : bytes(sizeBytes)),
    },
    {
      title: 'Connections',
      kind: 'figure',
      sort: sortBy('connections'),
      cell: ({ connections }) => connections ?? '–',
    },
    { title: 'Transactions/s', kind: 'figure', cell: (tenant) => rate(tenant.transactionsPerSecond) },
    { title: 'Busy', kind: 'figure', sort: sortBy('activity'), cell: ({ busy }) => rate(busy) },
  ];

  function nothing() {
    if (total === 0)
      return (
        <Empty icon={Building2} title="No tenants yet">
          Add one, and it gets a database of its own.
        </Empty>
      );
    if (sort !== 'name' && !search && !status)
      return (
        <Empty icon={Gauge} title="No tenant has been measured">
          The worker measures every 1 to 5 minutes.
        </Empty>
      );
    return (
      <Empty icon={SearchX} title="No tenant matches">
        A search looks for part of a name or domain, or for a whole id.
      </Empty>
    );
  }

  return (
    <Page
      title="Tenants"
      badge={total !== undefined && <span class="muted">{number(total)}</span>}
      actions={<AddTenant />}
    >
      <div class="toolbar">
        <SearchBox
          search={search ?? ''}
          onSearch={(text) => change({ search: text }, { replace: !!search })}
        />
        <Filter
          label="Status"
          all="Any status"
          value={status}
          choices={STATUSES}
          choose={(status) => change({ status })}
        />
        <Filter
          label="Cluster"
          all="Any cluster"
          value={cluster}
          choices={fleet?.clusters.map(({ id }) => id) ?? []}
          choose={(cluster) => change({ cluster })}
        />
      </div>
      <Loaded query={tenants} rows={8}>
        {({ items, cursor: next }) => (
          <>
            {items.length > 0 ? (
              <Table label="Tenants" items={items} keyOf={({ tenantId }) => tenantId} columns={columns} />
            ) : (
              nothing()
            )}
            <div class="table-foot">
              <small class="muted">
                {items.length > 0 && 'Busy is how many statements ran at once, on average. '}
                {items.length > 0 &&
                  (sort !== 'name' || cluster) &&
                  'Tenants that have not been measured are left out.'}
              </small>
              <Pager next={next} />
            </div>
          </>
        )}
      </Loaded>
    </Page>
  );
}

function SearchBox({ search, onSearch }: { search: string; onSearch: (text: string) => void }) {
  const [text, setText] = useState(search);
  const sent = useRef(search);
  // For the browser's Back button. What was typed since the last search must stay.
  useEffect(() => {
    if (search !== sent.current) setText((sent.current = search));
  }, [search]);
  useEffect(() => {
    if (text.trim() === sent.current) return undefined;
    const timer = setTimeout(() => onSearch((sent.current = text.trim())), TYPING_MS);
    return () => clearTimeout(timer);
  }, [text]);
  return (
    <div class="search" role="search">
      <Search size={15} />
      <input
        id="search"
        type="search"
        aria-label="Search tenants"
        aria-keyshortcuts="/"
        placeholder="Search by name or domain"
        maxLength={253}
        autocomplete="off"
        spellcheck={false}
        value={text}
        onInput={(event) => setText(event.currentTarget.value)}
      />
      <kbd aria-hidden>/</kbd>
    </div>
  );
}

/** What a new tenant and a clone both take. */
export function NewTenantFields() {
  const open = useStatus().data?.clusters.filter(({ closed }) => !closed) ?? [];
  return (
    <>
      <Input name="domain" label="Domain" placeholder="acme.com" required />
      <Input name="name" label="Name" placeholder="By default the domain" maxLength={200} />
      {open.length > 1 && (
        <Choice
          name="cluster"
          label="Cluster"
          choices={[['', 'Any open cluster'], ...open.map(({ id }): [string, string] => [id, id])]}
        />
      )}
      <Check name="sandbox" label="Make it a sandbox" hint="A sandbox can be reset to the seed data." />
    </>
  );
}

export function AddTenant() {
  const [, navigate] = useLocation();
  const question = (): Question => ({
    title: 'Add a tenant',
    text: 'It gets a database of its own.',
    fields: <NewTenantFields />,
    verb: 'Add tenant',
    async run({ domain = '', name, cluster, sandbox, reason }) {
      const { id, domains } = await admin.register({ domain, name, cluster, sandbox: !!sandbox, reason });
      navigate(tenantHref(id));
      return `Added ${domains[0]}.`;
    },
  });
  return (
    <Ask look="primary" question={question}>
      <Plus size={14} />
      Add tenant
    </Ask>
  );
}
